"""Checks that a controller's episodes are independent: a trial before any is driven, and rechecks after."""
