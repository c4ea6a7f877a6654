"""The 24 noiseless functions of COCO, with its instances."""
