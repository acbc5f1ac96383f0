"""What the console says about the plant. The JSON API and the pages both show these models."""
