"""What the public functions return, as data. `morbdo.api.results` adds saving, printing and plotting."""
