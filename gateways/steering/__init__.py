"""Shares a site among its chargers, and moves them towards their shares safely."""
