"""Saving and loading results. docs/saving.md describes the format.

`files` is the way in. `contents` takes a fit apart, `codec` and `schema` turn its records into JSON
and arrays, and `archive` holds those. On loading, `migrations` updates an older file, and `fields`,
`data_records` and `consistency` check it. A formula's terms are not run as Python unless the file
is trusted: `terms` checks them, and `interpreter` evaluates them within a `budget`.
"""
