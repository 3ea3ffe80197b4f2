"""Make results follow the CF conventions, version 1.11."""
