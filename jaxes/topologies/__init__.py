"""Who meets whom: fixed graphs, changing links and migration."""
