import json
from pathlib import Path

import pytest


def test_a_run_is_priced_at_its_highest_target(cli, rod):
    cli("run rod.py --beta 2 3 --system")
    status, out, _ = cli("sensitivity rod.py results/rod --out s.csv s.png")
    assert status == 0
    assert "β = 3 for the system" in out
    assert "raises mass by 0.1 " in out
    assert "importance_strength_load" in Path("s.csv").read_text(encoding="utf-8-sig")
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    (design,) = json.loads(cli("sensitivity rod.py results/rod --beta 2 --json").out)["designs"]
    assert design["price_of_scatter_load"] == pytest.approx(2, rel=1e-3)
    assert "Give --beta one of 2, 3" in cli("sensitivity rod.py results/rod --beta 4").err


def test_rows_of_a_table(cli, rod):
    Path("designs.csv").write_text("name,area\nslim,1.3\nstout,1.4\n")
    assert "stout" in cli("sensitivity rod.py designs.csv").out
    assert "design point" in cli("sensitivity rod.py designs.csv --row 0").out
    assert "no row 5" in cli("sensitivity rod.py designs.csv --row 5").err
