"""The viewer of a shot: a page that zooms, for reports, the explorer, notebooks and files."""
