"""The files that users take away: pictures, arrays, scan lists, frames and cubes."""
