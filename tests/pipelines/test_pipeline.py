import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import streamosel as so

SHIPPED = Path(__file__).resolve().parents[2] / "pipelines"
SOURCE = '[source]\ngenerate = "exact"\nlength = 60\n'
SOLVE = SOURCE + "[solve.exponents]\nk = 2\n"
DRAW = SOLVE + '[[plots]]\nof = "exponents"\n'

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")


@pytest.fixture
def write(tmp_path):
    def written(text, name="p.toml"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return written


@pytest.fixture
def run(command):
    def report(*words):
        ended = command("run", *words, "--json", "-q")
        assert ended.exit_code == 0, ended.stderr
        return json.loads(ended.stdout)

    return report


def made(report):
    return [name for name, stage in report.items() if not stage["skipped"]]


def test_each_stage_gives_what_its_function_gives(write, tmp_path):
    vectors = '[solve.vectors]\nk = 2\nsteps = "20:41:10"\nmethod = "svd"\nwindow = [15, 18]\n'
    found = so.run_pipeline(write(f"seed = 3\n{SOLVE}{vectors}[solve.spectrum]\nk = 1\n"))
    assert list(found) == ["source", "exponents", "vectors", "spectrum"]
    c = so.generate("exact", tmp_path / "c.zarr", length=60, seed=3)
    xr.testing.assert_equal(found["exponents"], so.lyapunov_exponents(c, 2, seed=3))
    xr.testing.assert_equal(found["spectrum"], so.sacker_sell_spectrum(c, 1, seed=3))
    expected = so.oseledets_vectors(c, 2, "svd", [20, 30, 40], (15, 18), seed=3)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "p" / "vectors.zarr"), expected)


def test_only_what_has_changed_is_made_again(write, run, command, tmp_path):
    file, picture = write(DRAW), tmp_path / "p" / "exponents.png"
    assert made(run(file)) == ["source", "exponents", "exponents.png"]
    drawn = picture.stat().st_mtime_ns
    assert made(run(file)) == []
    assert picture.stat().st_mtime_ns == drawn
    picture.write_bytes(b"")
    assert made(run(file)) == ["exponents.png"]
    assert made(run(file, "--set", "plots.1.mode=1")) == ["exponents.png"]

    write(DRAW.replace("k = 2", "k = 3"))
    refused = command("run", file)
    assert (refused.exit_code, "--redo exponents" in refused.stderr) == (2, True)
    assert made(run(file, "--redo", "exponents")) == ["exponents", "exponents.png"]
    assert "nearest is 'source'" in command("run", file, "--redo", "sauce").stderr


def test_a_new_source_replaces_what_depends_on_it(write, run):
    file = write(SOLVE)
    run(file)
    report = run(file, "--set", "source.length=70", "--redo", "source")
    assert len(report["exponents"]["local_exponents"]) == 70
    assert made(run(file, "--overwrite")) == ["source", "exponents"]


def test_flags_override_the_file_even_at_their_defaults(write, run, command):
    file = write(f'seed = 5\nmemory = "1MB"\n{SOLVE}')
    assert "too little" in command("run", file).stderr
    assert run(file, "--memory", "2GB", "--seed", 0)["exponents"]["seed"] == 0


def test_paths_start_from_the_file_or_from_the_shell(write, run, tmp_path, monkeypatch):
    file = write('folder = "../out"\n[source]\nimport = "*.npy"\nout = "a/c.zarr"', "[x]/p.toml")
    np.save(file.with_name("beside.npy"), np.eye(2))
    np.save(tmp_path / "here.npy", np.eye(3))
    monkeypatch.chdir(tmp_path)
    source = run("[x]/p.toml")["source"]
    assert (source["dim"], source["path"]) == (2, str(tmp_path / "out" / "a" / "c.zarr"))
    source = run("[x]/p.toml", "here.npy", "-o", "other")["source"]
    assert (source["dim"], source["path"]) == (3, str(tmp_path / "other" / "a" / "c.zarr"))


def test_an_existing_store_is_read_and_never_replaced(write, run, command, tmp_path):
    so.write_cocycle(tmp_path / "c.zarr", [np.diag([2.0, 1.0])] * 50)
    file = write('[source]\nstore = "c.zarr"\n[solve.exponents]\nk = 1')
    assert made(run(file, "--overwrite")) == ["exponents"]
    refused = command("run", file, "--set", "solve.exponents.out=../c.zarr", "--overwrite")
    assert "would both use" in refused.stderr


MISTAKES = [
    ("memroy = 1\n" + SOLVE, "Unknown key 'memroy'. The nearest is 'memory'"),
    (SOLVE + "[plot]\n", "Unknown table 'plot'. The nearest is 'plots'"),
    (SOURCE + "[vectors]\nk = 1", "belongs in a table [solve.vectors]"),
    (SOURCE + "[solve.vector]\nk = 1", "[solve]: Unknown table 'vector'. The nearest is 'vectors'"),
    (SOURCE + "lenght = 3", "[source]: Unknown key 'lenght'. The nearest is 'length'"),
    ('[source]\ngenerat = "exact"', "Unknown key 'generat'. The nearest is 'generate'"),
    (SOLVE + 'memory = "1GB"', "belongs at the top"),
    (DRAW + "mod = 1", "[[plots]] number 1: Unknown key 'mod'. The nearest is 'mode'"),
    (SOURCE + "[sets]\nwindows = 1", "[sets]: Unknown key 'windows'. The nearest is 'window'"),
    ("", "[source]: Give one of generate"),
    ("source = 3", "must be one table"),
    (SOURCE + 'store = "c.zarr"', "not generate and store"),
    ('[source]\ngenerate = "exakt"', "no model 'exakt'"),
    ('[source]\nimport = "*.npy"', "streamosel run PIPELINE FILES"),
    ('[source]\nimport = "p.toml"\ntranspose = "false"', "transpose must be true or false"),
    ('[source]\nimport = "p.toml"\ndt = -1', "dt must be"),
    ('[source]\nulam = "p.toml"', "Add `boxes = ...` and `dt = ...`"),
    (SOURCE + "[solve.vectors]", "Add `k = ...`"),
    (SOURCE + "[[solve.vectors]]\nk = 1", "must be one table"),
    (SOURCE + "[solve.vectors]\nk = true", "k must be a whole number"),
    (
        '[source]\ngenerate = "lorenz96"\n[solve.vectors]\nk = 41',
        "k must be a whole number from 1 to 40",
    ),
    (SOURCE + '[solve.vectors]\nk = 1\nmethod = "ginneli"', "method must be one of"),
    (SOURCE + "[solve.vectors]\nk = 1\nsteps = [61]", "no step 61"),
    (SOURCE + "[solve.vectors]\nk = 1\nsteps = [[1], 2]", "steps must be"),
    (SOURCE + "[solve.spectrum]\nk = 1\nwindow = 61", "window must be"),
    (SOURCE + '[sets]\nmethod = "finite"', "method must be one of"),
    (DRAW.replace('"exponents"', '"exponent"'), "The nearest is 'exponents'"),
    (DRAW + 'out = "a.docx"', "must end in"),
    (DRAW + "steps = [1]", "steps applies to vectors, orthonormal"),
    (SOURCE + '[solve.vectors]\nk = 1\n[plots]\nof = "vectors"\nsets = true', "Add a [sets] table"),
    (DRAW + 'out = "s3://bucket/a.png"', "on a disk"),
    (DRAW + "mode = 3", "mode must be"),
    (DRAW + '[[plots]]\nof = "exponents"', "would both use"),
    ("folder = 3\n" + SOLVE, "folder must be a path"),
    ('folder = "p.toml"\n' + SOLVE, "is a file"),
    ('memory = "lots"\n' + SOLVE, "memory must be a size"),
    ('workers = 2\nscheduler = "tcp://127.0.0.1:1"\n' + SOLVE, "only one of workers and scheduler"),
    ("[source]\ngenerate = exact", "The line is `generate = exact`. Put text in quotes."),
    ("[source]\ngenerate = \u201cexact\u201d", "straight quotes"),
    (SOLVE + "[source]", "once"),
    ('folder = "caf\xe9"'.encode("cp1252"), "Save the file as UTF-8"),
    (b"\x89PNG\r\n\x1a\n\0\0", "not a text file"),
]


@pytest.mark.parametrize(("text", "complaint"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_mistakes_are_named_before_anything_runs(write, tmp_path, text, complaint):
    file = write(text)
    with pytest.raises(so.InputError) as refusal:
        so.run_pipeline(file)
    assert str(refusal.value).startswith(f"{file}: ")
    assert complaint in str(refusal.value)
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_saved_on_windows_are_read(write, run, encoding):
    text = f"# caf\xe9\n{SOLVE}".replace("\n", "\r\n")
    assert list(run(write(text.encode(encoding)), "--check")["stages"]) == ["source", "exponents"]


@pytest.mark.parametrize(
    "name", ["cylinder", "bickley-jet", "ocean-currents", "eddies", "long-orbit"]
)
def test_shipped_pipelines_write_into_stores(name, run, tmp_path):
    (tmp_path / "pipelines").mkdir()
    file = shutil.copy(SHIPPED / f"{name}.toml", tmp_path / "pipelines")
    files = [file] if name in ("ocean-currents", "eddies") else []
    stages = run(file, *files, "--check")["stages"]
    assert {Path(path).parent for path in stages.values()} == {tmp_path / "stores" / name}
    assert not (tmp_path / "stores").exists()


def test_the_ocean_pipeline_runs_on_the_users_own_files(command, tmp_path):
    lon, lat = np.linspace(0, 4, 21), np.linspace(0, 2, 11)
    x, y = np.meshgrid(np.pi * lon / 2, np.pi * lat / 2)
    days = np.arange("2002-01-01", "2002-01-30", dtype="datetime64[D]").astype("datetime64[ns]")
    gyres = {"u": -np.sin(x) * np.cos(y), "v": np.cos(x) * np.sin(y)}
    xr.Dataset(
        {n: (("time", "lat", "lon"), [0.2 * f] * 29, {"units": "m/s"}) for n, f in gyres.items()},
        {"time": days, "lon": lon, "lat": lat},
    ).to_netcdf(tmp_path / "currents.nc")
    changes = ["source.boxes=16x8", "source.start=2002-01-08", "sets.n=2"]
    changes += ["solve.vectors.k=2", "plots.1.of=vectors", "plots.1.sets=true"]
    ended = command(
        *("run", SHIPPED / "ocean-currents.toml", tmp_path / "currents.nc", "-o", tmp_path / "o"),
        *(f"--set={change}" for change in changes),
    )
    assert ended.exit_code == 0, ended.stderr
    assert "3 matrices" in ended.stdout
    assert xr.open_zarr(tmp_path / "o" / "sets.zarr").coherence.min() > 0.9
    assert {"sets.csv", "vectors.png", "sets.gif"} < {
        path.name for path in (tmp_path / "o").iterdir()
    }


@pytest.mark.parametrize(
    "line",
    [
        "[" + "a." * 3000 + "a]",
        '"a" . ' * 30000 + "a = 1",
        "a = " + "[\n" * 3000,
        "a = " + "{a=" * 99,
    ],
    ids=["table", "key", "list", "inline"],
)
def test_deep_toml_is_refused_by_line(tmp_path, command, line):
    dots = "." * 50 + "[" * 50
    head = f'folder = \'{dots}\' # {dots}\n[source]\ngenerate = """\nhenon"""\n'
    (tmp_path / "p.toml").write_text(head + line)
    ended = command("run", tmp_path / "p.toml", "--check")
    assert (ended.exit_code, "nests keys or brackets" in ended.stderr) == (2, True)
    assert ("Line 25 " if "\n" in line else "Line 5 ") in ended.stderr
    (tmp_path / "p.toml").write_text(head)
    assert command("run", tmp_path / "p.toml", "--check").exit_code == 0
    for change in ("a." * 3000 + "a=1", "seed=" + "[" * 3000):
        assert command("run", tmp_path / "p.toml", "--check", "--set", change).exit_code == 2
