"""`jaxes ask` and `jaxes tell`: a campaign in a spreadsheet."""
