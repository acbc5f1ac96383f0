"""A plant under Compose: its file, logins and credentials."""
