"""``overlap check``: everything about a study that can be checked without fitting."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from overlap.core.arguments import public
from overlap.core.errors import collected
from overlap.study.fingerprints import Fingerprints
from overlap.study.schedule import STAGES, open_study, stage_keys
from overlap.study.stages.base import Preview
from overlap.tables.column_log import collect_logs, summary_lines


@public()
def check_study(study: str | Path | Mapping[str, Any]) -> str:
    """Do what ``overlap check`` does: validate a study and summarise its inputs, with no fitting.

    Parameters
    ----------
    study
        A study file, or the same as a dict, where a DataFrame or an array can stand for any file.

    Returns
    -------
    str
        The summary, with any warnings.

    Examples
    --------
    >>> import overlap
    >>> overlap.check_study({"density": {"file": overlap.simulated_cube()}}).splitlines()[-1]
    'The study is ready to run.'
    """
    with collected() as caught, collect_logs() as logs:
        loaded = open_study(study)
        prints, preview = Fingerprints(loaded.folder), Preview(loaded)
        lines = [
            line for name in stage_keys(loaded, prints) for line in STAGES[name].preview(preview)
        ]
    head = [loaded.title, f"Input files: {len(prints.inputs)}", *summary_lines(logs)]
    warnings = [f"Warning: {warning}" for warning in caught]
    return "\n".join([*head, *lines, *warnings, "The study is ready to run."])
