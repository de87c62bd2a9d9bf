# Under $PALMRUN_DATA: faces, 361x2429
name: cbcl
