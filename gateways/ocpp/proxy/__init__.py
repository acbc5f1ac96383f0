"""Stands between OCPP stations and the back end that authorises and bills them.

A station's `back_end` gets its calls; those that bill wait in the `spool` until they have been answered.
The back end's own calls pass the `guard`, which turns its profiles into `caps`.
"""
