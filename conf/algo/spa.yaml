# Semi-proximal alternating: one step on z, then an exact one on u
name: spa
