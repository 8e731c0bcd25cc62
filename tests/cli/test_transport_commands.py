"""Each question of transport is one command, or one table of a pipeline."""

import json
from pathlib import Path

import pytest
import shapely
import xarray as xr
from chains import eastward_drift, sea_grid

import streamosel as so

BOX = "12,20,-39,-34"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("sea") / "c.zarr"
    so.write_cocycle(path, eastward_drift(sea_grid(), 12))
    return path


def test_a_release_and_its_origin(command, store, tmp_path):
    flags = ["--source", f"007={BOX}", "--source", "\x1b[2J=29.5,-39.5", "-o", tmp_path / "r.zarr"]
    ended = command("transport", store, *flags, "--step", "2002-01-08", "--steps", "2002-01-15,12")
    assert [line.split() for line in ended.stdout.splitlines()[:3]] == [
        ["step", "007", "\\x1b[2J"],
        ["2", "(2002-01-15)", "1", "0"],
        ["12", "(2002-03-26)", "0.875", "0"],
    ]
    found = json.loads(
        command("transport", store, *flags, "--backward", "--json", "--overwrite").stdout
    )
    assert found["source"] == ["007", "\x1b[2J"] and found["remaining"][0] == pytest.approx([0, 1])


def test_the_other_questions_print_their_answers(command, store):
    regions = ["--region", f"a={BOX}", "--region", "b=20,30,-39,-34"]
    printed = command("connectivity", store, *regions, "--lag", "14d").stdout.splitlines()
    assert [line.split() for line in printed[1:3]] == [
        ["a", "75%", "25%", "0%"],
        ["b", "0%", "80%", "20%"],
    ]
    many = [f"--region={west},{west + 1},-39,-34" for west in range(10, 20)]
    assert command("connectivity", store, *many, "--lag", 1).stdout.split()[4:7] == [
        "1",
        "2",
        "100%",
    ]
    printed = command("residence", store, "--region", BOX, "--periodic").stdout.splitlines()
    assert printed[1].split()[2:] == ["28", "0%", "0%"] and "repeats every 12 steps" in printed[8]
    printed = command("pathways", store, "--source", BOX, "--target", "23,30,-39,-34").stdout
    assert printed.splitlines()[1].split()[2:] == ["12.5%", "28", "0%"]


def test_a_bad_place_ends_with_the_cause(command, store):
    ended = command("residence", store, "--region", "-39,-34,12,20")
    assert ended.exit_code == 2 and "swapped" in ended.stderr


def test_a_pipeline_asks_every_question(command, store, tmp_path):
    (tmp_path / "east.geojson").write_text(shapely.to_geojson(shapely.box(23, -39, 30, -34)))
    (file := tmp_path / "all.toml").write_text(f"""
        source = {{ store = "{store}" }}
        transport = {{ sources = {{ a = [{BOX}] }}, step = 2002-01-08, steps = "::4" }}
        origin = {{ sources = "east.geojson" }}
        connectivity = {{ regions = {{ a = "{BOX}", b = "east.geojson" }}, lag = "28d" }}
        residence = {{ region = [{BOX}] }}
        pathways = {{ source = [{BOX}], target = "east.geojson", repeat = 2 }}
        plots = [{{ of = "connectivity" }}]
    """)
    ended = command("run", file)
    assert ended.exit_code == 0, ended.stderr
    assert "mean residence time (days)" in ended.stdout
    assert xr.open_zarr(tmp_path / "all/transport.zarr").step.values.tolist() == [4, 8, 12]
    made = so.run_pipeline(file)
    assert made["origin"].backward and made["pathways"].period_steps == 12
    assert made["connectivity"].share.values[0, 0] == pytest.approx([0.5, 0.125])
    ended = command("run", file, "--check", "--set", "origin.sources=absent.geojson")
    assert "[origin]: There is no file" in ended.stderr


def test_the_shipped_pipeline_passes_its_check(command, tmp_path):
    shipped = Path(__file__).parents[2] / "pipelines" / "transport.toml"
    ended = command("run", shipped, shipped, "--check", "-o", tmp_path / "o", "--json")
    assert {"transport", "origin", "connectivity"} < set(json.loads(ended.stdout)["stages"])


def test_a_name_and_a_file_may_both_hold_an_equals_sign(tmp_path):
    from streamosel._cli.options import named_places

    (file := tmp_path / "r=1.geojson").touch()
    found = named_places(None, None, ("a=b=1,2", f"a=b={file}", str(file), "1,2"))
    assert found == [{"a=b": "1,2"}, {"a=b": str(file)}, str(file), "1,2"]
