# Under $PALMRUN_DATA, if you have it: Caltech-101 as 3000 spatial pyramid features
name: caltech101
