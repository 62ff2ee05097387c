"""The families of components, each in a folder whose files are named for their jobs."""
