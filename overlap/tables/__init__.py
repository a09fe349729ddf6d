"""Read every input table, whether from text, an archive, a workbook, an R file or a DataFrame."""

from overlap.tables.layout import Source, read_table, read_tables
from overlap.tables.names import label_key, plain
from overlap.tables.table import Table

__all__ = ["Source", "Table", "label_key", "plain", "read_table", "read_tables"]
