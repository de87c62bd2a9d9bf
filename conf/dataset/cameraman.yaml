# Under $PALMRUN_DATA: the classic test image, 256x256 grey
name: cameraman
