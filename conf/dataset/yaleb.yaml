# Under $PALMRUN_DATA: 2414 faces of 38 people, 32x32
name: yaleb
