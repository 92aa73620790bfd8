"""From shapes, mesh files and images to one periodic, tagged triangulation of the unit cell."""
