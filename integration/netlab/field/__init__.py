"""One real router with a configuration as operators write them, among scripted neighbours."""
