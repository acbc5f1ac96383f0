"""A plant on one machine: its hosts, processes, embedded broker and folder."""
