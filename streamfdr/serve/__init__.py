"""`streamfdr serve`: a JSON API and a page over the policies' answers. It needs the serve extra."""
