"""From files to decoded images: finding, downloading, understanding and caching them."""
