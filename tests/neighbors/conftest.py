import pytest

from dask_sketch.neighbors import planning, routing, scratch, table


@pytest.fixture
def small_cells(monkeypatch):
    """A few thousand rows take the path that millions do."""
    monkeypatch.setattr(planning, "FEWEST_ROWS", 100)
    monkeypatch.setattr(planning, "EXACT_PAIRS", 0)
    monkeypatch.setattr(planning, "N_CHECK_ROWS", 300)
    monkeypatch.setattr(routing, "cell_rows", lambda n_columns: 48)
    monkeypatch.setattr(routing, "_SAMPLE_PER_CELL", 16)


@pytest.fixture
def on_disk(monkeypatch, tmp_path):
    """Lazy data goes to a scratch folder, which this gives, and is searched in many tasks."""
    import dask

    monkeypatch.setattr(table, "_SMALL_BYTES", 0)
    monkeypatch.setattr(table, "_SMALL_ON_CLUSTER", 0)
    monkeypatch.setattr(table, "_PART_ROWS", 700)
    monkeypatch.setattr(scratch, "_TASK_BYTES", 300_000)
    with dask.config.set({scratch.SETTING: str(tmp_path / "scratch")}):
        yield tmp_path / "scratch"
