"""For the formats that are not read: how to convert them."""

import os

_WITH_PANDAS = "pandas.{}(IN).to_parquet(NEW) converts it"
_UNPACK = "unpack it first"
_IMAGES = "stack the images in one array, save that with numpy.save, and add --flatten"

# A name, the first bytes or the suffixes that mark it, and its cure.
_FORMATS: list[tuple[str, tuple[bytes, ...], tuple[str, ...], str]] = [
    (
        "a classic netCDF file",
        (b"CDF\1", b"CDF\2", b"CDF\5"),
        (),
        "nccopy -k nc4 converts it to netCDF-4",
    ),
    ("text in UTF-16", (b"\xff\xfe", b"\xfe\xff"), (), "save it as UTF-8"),
    ("a spreadsheet", (b"\xd0\xcf\x11\xe0",), (".xlsx", ".xlsm", ".ods"), "save the sheet as CSV"),
    (
        "JSON",
        (),
        (".json", ".jsonl", ".ndjson"),
        _WITH_PANDAS.format("read_json") + ", with lines=True for JSON Lines",
    ),
    ("an ORC file", (), (".orc",), _WITH_PANDAS.format("read_orc")),
    ("a file of Stata", (b"<stata_dta>",), (".dta",), _WITH_PANDAS.format("read_stata")),
    ("a file of SPSS", (b"$FL2", b"$FL3"), (), _WITH_PANDAS.format("read_spss")),
    ("a file of SAS", (), (".sas7bdat", ".xpt"), _WITH_PANDAS.format("read_sas")),
    ("an SQLite database", (b"SQLite format",), (), "sqlite3 -csv -header writes a query as CSV"),
    (
        "a file of R",
        (b"RDX2", b"RDX3", b"X\n\0\0"),
        (".rds", ".rda", ".rdata"),
        "write.csv or Matrix::writeMM converts it in R",
    ),
    ("a file of Octave", (b"# Created by Octave",), (), "save it with -v7"),
    (
        "in LIBSVM's format",
        (),
        (".svm", ".libsvm", ".svmlight"),
        "read it with sklearn's load_svmlight_file, and save the matrix with scipy.sparse.save_npz",
    ),
    (
        "an ARFF file",
        (b"@relation", b"@RELATION"),
        (".arff",),
        "keep the lines after @data, which are CSV",
    ),
    (
        "a FITS file",
        (b"SIMPLE  =",),
        (),
        "numpy.save(NEW, astropy.io.fits.getdata(IN)) converts it",
    ),
    ("a NIfTI image", (), (".nii",), "numpy.save(NEW, nibabel.load(IN).get_fdata()) converts it"),
    ("an image", (b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"GIF8"), (), _IMAGES),
    (
        "a pickle, which could run code",
        (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"),
        (".pkl", ".pickle", ".joblib"),
        "if you trust it, load it in Python and save the array with numpy.save",
    ),
    ("compressed", (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"), (".bz2",), _UNPACK),
    ("an archive", (), (".tar", ".tgz"), _UNPACK),
]

UNKNOWN = (
    "its format is none that fastjl reads. Load it in Python, with numpy.fromfile if it is raw "
    "numbers, and save the array with numpy.save"
)


def suffix_of(path: str) -> str:
    return os.path.splitext(path.lower().removesuffix(".gz"))[1]


def refuse_known(path: str, start: bytes) -> None:
    for name, magics, suffixes, cure in _FORMATS:
        if start.startswith(magics) or suffix_of(path) in suffixes:
            raise ValueError(f"it is {name}; {cure}")
