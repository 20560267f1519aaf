"""Which pixels of the photographs are the object's: by masks, by a dark room, or by a segmentation model."""
