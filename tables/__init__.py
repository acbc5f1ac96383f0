"""Reading and writing users' files. docs/files.md says what is accepted.

| step | modules |
|---|---|
| bytes to text | encoding, text |
| text to rows | csv_rows, json_rows, workbook_rows, and what they share in rows |
| rows to a sheet | header, sheet |
| what a column is | words and vocabulary by its name, contents by its cells |
| cells to values | numbers, units, labels, times with time_shapes, time_zones and clock_changes |
| what the user says, and is told | hints; errors, skips |

The readers stand on these. `session_log` has its parts in session_*, and `prices` in price_*. It shares
series and series_* with `activations` and `profiles`. `inspection` tells which reader a file needs.
Columns of our own naming are read by `csv_table`, and through it by `request_table` and `table_set`.
`omie_offers` reads one market's offer curves.

A reader collects `notes`: sentences that tell the user each guess. They end as a result's warnings or
assumptions. A `place` is a file, with its sheet, as messages name it.
"""
