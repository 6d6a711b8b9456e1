"""The same points in every format, one to a line, written without the product's writers."""

import json
from functools import reduce
from operator import xor


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\n"


def clock(tick):
    return f"12{tick // 600:02d}{tick % 600 / 10:05.2f}"


def gga(tick, lat, lon, quality=4):
    north, east = (f"{int(value)}{value % 1 * 60:012.9f}" for value in (lat, lon))
    return sentence(f"GNGGA,{clock(tick)},{north},N,{east},E,{quality},12,0.6,400,M,48,M,1,0")


def rmc(tick, knots):
    return sentence(f"GNRMC,{clock(tick)},A,4545.6,N,00306.6,E,{knots},10.0,020526,,,R,V")


def rows(form, points, between=""):
    return between.join(form.format(lat, lon) + "\n" for lat, lon in points)


# Each gives the text, whose first point is on the line that FIRST_LINE names.
GLOBAL = {
    "csv": lambda points: "lat,lon\n" + rows("{:.9f},{:.9f}", points),
    "geojson": lambda points: (
        '{"type": "LineString", "name": "[\\"[", "coordinates": [\n'
        + rows("[{1:.9f}, {0:.9f}]", points, ",")
        + "]}"
    ),
    "gpx": lambda points: (
        "<gpx><trk><trkseg>\n"
        + rows('<trkpt lat="{:.9f}" lon="{:.9f}"><ele>400</ele></trkpt>', points)
        + "</trkseg></trk></gpx>"
    ),
    "kml": lambda points: (
        "<kml><Placemark><LineString><coordinates>\n"
        + rows("{1:.9f},{0:.9f},0", points)
        + "</coordinates></LineString></Placemark></kml>"
    ),
    "kml track": lambda points: (
        '<kml xmlns:gx="x"><Placemark><gx:Track>\n'
        + rows("<gx:coord>{1:.9f} {0:.9f} 0</gx:coord>", points)
        + "</gx:Track></Placemark></kml>"
    ),
    "isoxml": lambda points: (
        '<ISO11783_TaskData VersionMajor="3"><PFD><LSG A="5">\n'
        + rows('<PNT A="2" C="{:.9f}" D="{:.9f}"/>', points)
        + "</LSG></PFD></ISO11783_TaskData>"
    ),
    "mission": lambda points: (
        "QGC WPL 110\n" + rows("1\t0\t3\t16\t0\t0\t0\t0\t{:.9f}\t{:.9f}\t0\t1", points)
    ),
}


def log(points):
    return "\n" + "".join(gga(tick, *point) for tick, point in enumerate(points))


def traj(values, sections=(0,), columns=("x", "y", "speed"), **more):
    origin = {"type": "WGS84", "coordinates": [45.76, 3.11, 0]}
    points = {"columns": columns, "values": values}
    return json.dumps(
        {"version": "2", "origin": origin, "points": points, "sections": sections} | more
    )


LOCAL = {
    "traj": lambda points: (
        '{"points": {"columns": ["y", "x"], "values": [\n' + rows("[{1}, {0}]", points, ",") + "]}}"
    ),
    "romea": lambda points: f"ENU\n1\n{len(points)} 2\n" + rows("{} {}", points),
    "bare": lambda points: rows("{} {}", points),
    "table": lambda points: "y (m);X\n" + rows("{1};{0}", points),
    "agopengps": lambda points: f"$RecPath\n{len(points)}\n" + rows("{},{},0,5,False", points),
}
FIRST_LINE = dict.fromkeys([*GLOBAL, *LOCAL], 2) | {"romea": 4, "bare": 1, "agopengps": 3}
