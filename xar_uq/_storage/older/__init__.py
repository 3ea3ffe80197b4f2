"""All that only older files need. `migration` brings their records up to date."""
