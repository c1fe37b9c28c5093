"""What runs in a decoding process. Each module has `sites(request, **options)`."""
