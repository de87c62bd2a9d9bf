# Under $PALMRUN_DATA: an indefinite correlation matrix, 94x94
name: usgs13
