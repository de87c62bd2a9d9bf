# Under $PALMRUN_DATA: a test image of Bao et al., 512x512 grey
name: boat
