"""Reading and writing users' files. docs/files.md says what is accepted.

The readers are the modules here: `session_log`, `prices`, `activations`, `csv_table` and `text`.
`inspection` tells which of them a file needs. They stand on `formats`, which makes rows of any file, and
on `cells`, which makes values of text. Their own parts are in `sessions` and `series`.

A reader collects `notes`: sentences that tell the user each guess. They end as a result's warnings or
assumptions. A `place` is a file, with its sheet, as messages name it.
"""
