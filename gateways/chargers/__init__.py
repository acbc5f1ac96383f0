"""What the role knows of each charger, and how its reports change that."""
