"""Multi-view stereo by plane sweep."""
