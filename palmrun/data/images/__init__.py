"""Images: PNG, TIFF, the formats that Pillow decodes, stacks and folders."""
