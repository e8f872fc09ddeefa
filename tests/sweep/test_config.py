from pathlib import Path

import numpy as np
import pytest

from jaxgreeks import sweep

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "sweep.toml"


def test_a_file_and_python_describe_the_same_grid():
    config = sweep.Config(
        network={"weight": 0.6, "degree": np.array([0.0, 1, 2, 5]), "firms": 60},
        market={"volatility": 0.4, "spot": (0.7, 1), "rate": 0},
        networks=20,
        paths=256,
    )
    assert sweep.read_config(EXAMPLE) == config
    grid = [(cell["degree"], cell["spot"]) for cell in config.cells()]
    assert grid == [(degree, spot) for degree in (0, 1, 2, 5) for spot in (0.7, 1)]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 2", "version is 2"),
        ("seed = 0", "sead = 0", "no setting 'sead'"),
        ("seed = 0", "seed = ", "line 3"),
        ("seed = 0", "sampling = 'halton'", "sampling must be"),
        ("networks = 20", "networks = 1", "networks is 1"),
        ("firms = 60", "firms = 60.5", "whole number"),
        ("weight = 0.6", "", "needs a value for weight"),
        ("weight = 0.6", "weight = '0.6'", "must be a number"),
        ("weight = 0.6", "weight = []", "must be a number"),
        ("weight = 0.6", "weight = [1, 1.0]", "twice"),
        ('"erdos_renyi"', '"star"', "no setting 'degree'"),
        ('"erdos_renyi"', '"tree"', "must be one of"),
    ],
)
def test_mistakes_are_named_with_their_file(tmp_path, old, new, cause):
    path = tmp_path / "bad.toml"
    path.write_text(EXAMPLE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=rf"bad\.toml: .*{cause}"):
        sweep.read_config(path)
