"""Generating stores, from Python and the command line, and asking for their true vectors."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import streamosel as so
from streamosel._cli.commands import generate
from streamosel._models import gallery
from streamosel._models.flows import FLOWS


@pytest.mark.parametrize("model", ["exact", "sparse-exact"])
def test_true_vectors_are_carried_into_each_other_by_the_stored_matrices(tmp_path, model):
    cocycle = so.generate(model, tmp_path / "c.zarr", length=9, seed=4, dim=31)
    vectors = so.true_vectors(tmp_path / "c.zarr", 5)
    assert vectors.shape == (10, 5, 31)
    for step, A in enumerate(cocycle):
        images = A @ vectors[step].T
        unit_images = images / np.linalg.norm(images, axis=0)
        np.testing.assert_allclose(unit_images.T, vectors[step + 1], atol=1e-13)
    np.testing.assert_array_equal(so.true_vectors(cocycle[3:7], 5), vectors[3:8])
    np.testing.assert_array_equal(so.true_vectors(cocycle, 2, [-1, 4]), vectors[[4, 9], :2])
    np.testing.assert_array_equal(so.true_vectors(cocycle, 5, slice(1, 9, 3)), vectors[1:9:3])


def test_true_vectors_are_refused_where_they_are_unknown(tmp_path):
    with pytest.raises(so.InputError, match="known only"):
        so.true_vectors(so.generate("henon", tmp_path / "henon.zarr", length=3), 1)
    so.generate("exact", tmp_path / "c.zarr", length=3)
    longer = so.append_cocycle(tmp_path / "c.zarr", [np.eye(8)])
    with pytest.raises(so.InputError, match="appended"):
        so.true_vectors(longer, 1, [1])


def test_other_parameters_do_not_pass_for_a_finished_store(tmp_path):
    so.generate("lorenz96", tmp_path / "c.zarr", length=3)
    assert so.generate("lorenz96", tmp_path / "c.zarr", length=3, forcing=8).dt == 0.025
    with pytest.raises(so.InputError, match="--overwrite"):
        so.generate("lorenz96", tmp_path / "c.zarr", length=3, forcing=9)


def test_every_model_is_named_in_the_help_and_when_one_is_unknown(tmp_path):
    with pytest.raises(so.InputError) as caught:
        so.generate("lorentz", tmp_path / "c.zarr")
    for name in [*gallery._MODULES, *FLOWS]:
        assert name in str(caught.value)
        assert name in generate.command.help


def test_the_command_sets_parameters(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(generate.command, ["exact", "-o", f"{tmp_path}/c", *arguments])

    done = run("--length", "4", "--dim", "3", "--set", "exponents=0,1.5,-1", "--json", "-q")
    assert json.loads(done.stdout)["length"] == 4
    assert so.open_cocycle(tmp_path / "c").provenance["exponents"] == [1.5, 0, -1]
    assert "NAME=VALUE" in str(run("--set", "dim").exception)
    assert "twice" in str(run("--dim", "3", "--set", "dim=4").exception)
    assert "no parameter 'out'" in str(run("--set", "out=4").exception)
