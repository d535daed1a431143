"""Running a method on what is not one plain array: labelled, on disk, lazy or sharded."""
