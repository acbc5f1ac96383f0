"""The plant as its recording tells it, within bounded memory."""
