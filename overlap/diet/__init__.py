"""Diet and availability tables, read into aligned arrays and exported."""
