# Under $PALMRUN_DATA: a hyperspectral cube, 100x100x198
name: jasper
