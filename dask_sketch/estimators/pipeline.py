"""A scikit-learn pipeline that saves, which is how the command line keeps a model's first steps."""

from typing import Self

from sklearn.pipeline import Pipeline, make_pipeline

from dask_sketch.store import Record, kinds
from dask_sketch.store.saveable import Saveable


class SavedPipeline(Pipeline, Saveable):
    """A `Pipeline` of this package's transformers and then one of its models."""

    @classmethod
    def of(cls, *steps: Saveable) -> Self:
        """The steps, under the names that `make_pipeline` gives."""
        return cls(make_pipeline(*steps).steps)

    def _to_record(self) -> Record:
        record = Record("pipeline", {"n_steps": len(self.steps)})
        for number, (_, step) in enumerate(self.steps):
            record = record.with_part(f"step{number}", step._to_record())
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        steps = (record.part(f"step{number}") for number in range(record.attrs["n_steps"]))
        return cls.of(*(kinds.class_of(kinds.kind_of(step))._from_record(step) for step in steps))
