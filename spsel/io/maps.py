"""GeoDataFrames from shapefiles, GeoPackages and GeoJSON."""

import json
from pathlib import Path

import pandas as pd

from spsel._utils.checks import require
from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing

MAPS = (".shp", ".gpkg", ".geojson")
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3"}


def from_geojson(text: str) -> pd.DataFrame:
    """Return the features of a GeoJSON text as a GeoDataFrame, with their ids in a column ``id``.

    The text is parsed here, since GDAL would fetch a coordinate system that it gives as a link.
    """
    content = json.loads(text)
    if not isinstance(content, dict) or "features" not in content:
        raise ValueError("it is not a GeoJSON FeatureCollection")
    features = content["features"]
    for feature in features:
        feature_id = {"id": feature["id"]} if "id" in feature else {}
        feature["properties"] = feature_id | (feature.get("properties") or {})
    # The standard says degrees; older files may name another system.
    crs = (content.get("crs") or {"properties": {"name": "EPSG:4326"}})["properties"].get("name")
    return require("geopandas", "geo").GeoDataFrame.from_features(features, crs)


def from_binary(path: Path, encoding: str | None, layer: str | None) -> pd.DataFrame:
    """Return a shapefile, or one layer of a GeoPackage, as a GeoDataFrame.

    ``encoding`` applies to shapefiles only. ``layer`` may be None if the file has just one.
    """
    geopandas = require("geopandas", "geo")
    suffix = path.suffix.lower()
    with path.open("rb") as file:  # GDAL goes by content, and some of its formats point elsewhere
        if not file.read(16).startswith(_SIGNATURES[suffix]):
            raise ValueError(f"it does not start as a {suffix} file does")
    if suffix == ".shp":
        for part in (".shx", ".dbf"):
            if not any(path.with_suffix(spelling).exists() for spelling in (part, part.upper())):
                raise InputError(f"{path.name} needs {path.stem}{part} beside it. Copy that too.")

    path = path.absolute()
    layers = geopandas.list_layers(path).dropna()["name"].tolist()
    if layer not in layers and (layer is not None or len(layers) != 1):
        raise InputError(
            f"{path.name} has the map layers {listing(layers, 12) or '(none)'}. Name one with "
            "sheet= (--weights-sheet, or --sheet for the data)."
        )
    options = {"encoding": encoding} if encoding and suffix == ".shp" else {}
    return geopandas.read_file(path, layer=layer or layers[0], **options)
