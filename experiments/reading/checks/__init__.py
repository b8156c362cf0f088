"""Checks logs for hidden crashes, merged drives, copies and missing settings."""
