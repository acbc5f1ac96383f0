"""The DVPP: one distribution area's feeders, public plugs and queue for outside charging."""
