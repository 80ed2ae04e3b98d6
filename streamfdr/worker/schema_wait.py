"""A partition's wait at a record that cannot be processed until a schema is at hand."""

from typing import NamedTuple

from streamfdr.codec.records import Records
from streamfdr.codec.registry.decode import Blocked
from streamfdr.codec.registry.schemas import Encrypted
from streamfdr.pipeline.pipeline import Pipeline
from streamfdr.recovery.holds import Hold


class SchemaWait(NamedTuple):
    """The state is kept meanwhile: it is that of all the records before this one."""

    record: Records
    recomputing: bool  # the record was decided before

    def blocked(self, pipeline: Pipeline) -> Blocked | None:
        """Ask again. It never waits, and the adapter paces its own requests."""
        return pipeline.blocked(self.record, writing=not self.recomputing)

    def hold(self, blocked: Blocked, partition: int) -> Hold | None:
        """What to report. None while the registry has neither answered nor failed."""
        error, [offset] = blocked.error, self.record.offsets
        if error.reason is None:
            return None
        if error.reason == "no_registry":
            needs = (
                f"the schema {blocked.schema_id}" if blocked.schema_id else "the answers' schema"
            )
            return Hold(
                "no_registry",
                f"Offset {offset} needs {needs}. {error} It is tried again by itself.",
            )
        entry = f"{{partition: {partition}, offset: {offset}, schema_id: {blocked.schema_id}}}"
        if self.recomputing:
            remedy = (
                "The record was decided, and recovery must read it as it was read then. Restore "
                "the schema under the same id, run `streamfdr state import` with an export from "
                "after that offset, or raise `epoch` to start from scratch."
            )
        elif isinstance(error, Encrypted):
            remedy = (
                "Have the producer send these tests again, with what the policy reads in the "
                f"clear. Then add `{entry}` to the policy's `rejected_records`, with a "
                "`last_offset` that covers the other encrypted records, and restart."
            )
        else:
            remedy = (
                "Restore the schema under that id, and deciding goes on by itself. Or, if the "
                f"record is junk, add `{entry}` to the policy's `rejected_records` and restart."
            )
        return Hold("unknown_schema", f"Offset {offset} cannot be read. {error} {remedy}")


def require_schemas(pipeline: Pipeline, records: Records, recomputing: bool) -> None:
    """Raise the `Hold` that a worker would report for these records, if any."""
    if blocked := pipeline.blocked(records, writing=False):
        wait = SchemaWait(records[blocked.row : blocked.row + 1], recomputing)
        raise wait.hold(blocked, pipeline.partition.index) or blocked.error
