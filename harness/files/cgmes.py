"""CGMES models: XML files in a folder or a zip, each of which may be zipped again."""

import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote_plus
from xml.parsers import expat

from estimators import InvalidInput
from estimators.errors import some
from estimators.text import decode, read_bytes
from harness.files.powsybl.conversion import to_pandapower
from harness.files.powsybl.library import load
from harness.spec import limits

_SUFFIXES = (".xml", ".rdf", ".zip")
_MOST_FILES, _DEEPEST_ZIP = 10_000, 4
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns# "
# What a profile's address has in it, in versions 2.4 and 3. The others, such as diagrams, are not read.
_PROFILES = {
    "EQ_BD": "EquipmentBoundary",
    "TP_BD": "TopologyBoundary",
    "EQ": "Equipment",
    "SSH": "SteadyStateHypothesis",
    "TP": "Topology",
    "SV": "StateVariables",
}
_PASSIVE = ("BusbarSection", "Junction")  # they carry nothing, and a bus-branch model needs none


@dataclass
class _Document:
    """What one XML file declares."""

    name: str
    header: dict[str, list[str]] = field(default_factory=dict)  # such as Model.profile
    classes: dict[str, str] = field(default_factory=dict)  # by the id of each object that it defines
    wired: set[str] = field(default_factory=set)  # the equipment that has a terminal
    places: set[str] = field(default_factory=set)  # the nodes and base voltages that it refers to
    described: set[str] = field(default_factory=set)  # the objects that it adds to
    placed: set[str] = field(default_factory=set)  # the terminals that it gives a node

    @property
    def profile(self) -> str | None:
        addresses = " ".join(self.header.get("Model.profile", ()))
        return next((short for short, word in _PROFILES.items() if word in addresses), None)


def read_cgmes(path: Path) -> Any:
    documents, members, seen = list[_Document](), {}, set()
    for name, data in _Unpacker(path).files():
        data = _as_utf8(data, path / name)
        if data not in seen and (document := _scan(data, name, path)).profile:
            seen.add(data)
            members[f"model{len(documents)}_{document.profile}_.xml"] = data
            documents.append(document)
    _require_one_whole_model(documents, path)
    network = load(members, path, "CGMES", {"iidm.import.cgmes.cgm-with-subnetworks": "false"})
    return to_pandapower(network, path, _left_out(documents, network))


class _Unpacker:
    def __init__(self, path: Path) -> None:
        self._path, self._room, self._count = path, limits.UNPACKED_BYTES, 0

    def files(self) -> Iterator[tuple[str, bytes]]:
        if not self._path.is_dir():
            yield from self._unzipped("", read_bytes(self._path, limits.GRID_BYTES), 1)
            return
        for folder, folders, names in os.walk(self._path):
            folders[:] = sorted(name for name in folders if _is_visible(name))
            self._take(0, len(folders) + len(names))
            for file in (Path(folder, name) for name in sorted(names) if _is_wanted(name)):
                if file.is_file():
                    self._take(len(data := read_bytes(file, limits.GRID_BYTES)), 0)
                    yield from self._opened(file.relative_to(self._path).as_posix(), data, 0)

    def _opened(self, name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        yield from self._unzipped(f"{name}/", data, depth + 1) if name.lower().endswith(".zip") else [(name, data)]

    def _unzipped(self, prefix: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if depth > _DEEPEST_ZIP:
            raise InvalidInput(f"{self._path}: its zips are nested more than {_DEEPEST_ZIP} deep")
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
            wanted = [member for member in archive.infolist() if _is_wanted(member.filename)]
            self._take(sum(member.file_size for member in wanted), len(archive.infolist()))
            contents = []
            for member in sorted(wanted, key=lambda member: member.filename):
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # these unpack unbounded
                    raise NotImplementedError("pack it again with the usual method, deflate")
                with archive.open(member) as file:  # it may be larger than it says
                    contents.append((member.filename, file.read(member.file_size + 1)))
        except InvalidInput:
            raise
        except Exception as error:  # a damaged archive fails anywhere in zipfile or zlib
            raise InvalidInput(f"{self._path / prefix}: this is not a readable zip: {error}") from None
        for name, content in contents:
            yield from self._opened(prefix + name, content, depth)

    def _take(self, size: int, count: int) -> None:
        self._room, self._count = self._room - size, self._count + count
        if self._room < 0:
            raise InvalidInput(
                f"{self._path}: it unpacks to more than the limit of {limits.UNPACKED_BYTES // 2**20} MB"
            )
        if self._count > _MOST_FILES:
            raise InvalidInput(f"{self._path}: it has more than the limit of {_MOST_FILES:,} files")


def zipped(folder: Path) -> bytes:
    """A folder's model as one file, which is the same for the same content."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in _Unpacker(folder).files():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _is_visible(name: str) -> bool:
    return not name.startswith((".", "__MACOSX"))


def _is_wanted(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES) and _is_visible(name.rpartition("/")[2])


def _as_utf8(data: bytes, path: Path) -> bytes:
    """An editor that changes the encoding leaves the declaration as it was. So only a code page there is believed."""
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']((?!utf)[\w-]+)", data[:200], re.IGNORECASE)
    text = decode(data, path, declared[1].decode() if declared else None)
    return re.sub(r"\A\s*(<\?xml[^>]*\?>)?", '<?xml version="1.0" encoding="UTF-8"?>', text, count=1).encode()


def _scan(data: bytes, name: str, path: Path) -> _Document:
    """Refuses entities and deep nesting before the library's own parser meets them."""
    document, parser, tags = _Document(name), expat.ParserCreate(namespace_separator=" "), list[str]()

    subject = ""  # the object that is being described

    def refuse(why: str) -> None:
        raise InvalidInput(f"{path / name}:{parser.CurrentLineNumber}: {why}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal subject
        tags.append(tag := tag.rpartition(" ")[2])
        if len(tags) == 2:
            subject = _bare(attributes.get(f"{_RDF}ID") or attributes.get(f"{_RDF}about", ""))
        elif tag in ("Terminal.ConnectivityNode", "Terminal.TopologicalNode"):
            document.placed.add(subject)
        if len(tags) > limits.NESTING:
            refuse(f"it is nested more than {limits.NESTING} deep")
        if len(tags) == 2 and tag == "DifferenceModel":
            refuse("it is a difference model. Export the full model")
        if len(tags) == 2 and (defined := attributes.get(f"{_RDF}ID")):
            document.classes[_bare(defined)] = tag
        elif len(tags) == 2 and tag != "FullModel":
            document.described.add(about := _bare(attributes.get(f"{_RDF}about", "")))
            if tag in ("ConnectivityNode", "TopologicalNode", "BaseVoltage"):
                document.classes[about] = tag
        elif tag == "Terminal.ConductingEquipment":
            document.wired.add(_bare(attributes.get(f"{_RDF}resource", "")))
        elif tag in ("Terminal.ConnectivityNode", "Terminal.TopologicalNode", "VoltageLevel.BaseVoltage"):
            document.places.add(_bare(attributes.get(f"{_RDF}resource", "")))

    def text(content: str) -> None:
        if len(tags) == 3 and tags[1] == "FullModel":
            document.header.setdefault(tags[2], []).append(content.strip())

    parser.buffer_text = True
    parser.StartElementHandler, parser.CharacterDataHandler = start, text
    parser.EndElementHandler = lambda _: tags.pop()
    parser.StartDoctypeDeclHandler = lambda *_: refuse("it has a DOCTYPE, which can read other files. CGMES needs none")
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise InvalidInput(f"{path / name}:{error.lineno}: this is not XML: {expat.ErrorString(error.code)}") from None
    return document


def _bare(reference: str) -> str:
    return reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")


def _require_one_whole_model(documents: list[_Document], path: Path) -> None:
    """The library would merge two states, and go on without a part."""
    if missing := [short for short in ("EQ", "SSH") if short not in {document.profile for document in documents}]:
        found = some(f"{document.name} ({document.profile})" for document in documents) or "no CGMES file"
        raise InvalidInput(f"{path}: a CGMES model needs the profile {' and '.join(missing)}, and this has {found}")
    for profile in ("EQ", "SSH"):
        same = [document for document in documents if document.profile == profile]
        for number, document in enumerate(same):
            for other in same[:number]:
                if document.wired & other.wired or (profile == "SSH" and document.described & other.described):
                    raise InvalidInput(
                        f"{path}: {other.name} and {document.name} describe the same equipment. Keep one version and "
                        "one time"
                    )
    described = set().union(*(document.described for document in documents if document.profile == "SSH"))
    for document in documents:
        if document.profile == "EQ" and document.wired and not described & document.classes.keys():
            raise InvalidInput(f"{path}: no SSH file gives the state of the equipment in {document.name}")
    _require_topology(documents, path)
    known = set().union(*(document.classes for document in documents))
    for document in documents:
        if unknown := document.places - known:
            raise InvalidInput(
                f"{path}: {document.name} refers to {len(unknown)} nodes or base voltages that no file "
                f"defines, such as {min(unknown)[:80]}. Add the boundary set (EQ_BD, TP_BD) that it was made with"
            )


def _require_topology(documents: list[_Document], path: Path) -> None:
    """A bus-branch model says in its TP file alone where its equipment is connected."""
    in_topology = set().union(*(document.placed for document in documents if document.profile == "TP"))
    for document in (one for one in documents if one.profile == "EQ"):
        terminals = {name for name, kind in document.classes.items() if kind == "Terminal"}
        if len(loose := terminals - document.placed) > len(terminals) / 2 and not loose & in_topology:
            raise InvalidInput(
                f"{path}: {document.name} is a bus-branch model, whose buses are in the profile TP. Add its TP file"
            )


def _left_out(documents: list[_Document], network: Any) -> list[str]:
    exchanges = network.get_boundary_lines(all_attributes=True).get("CGMES.EquivalentInjection", ())
    kept = {_bare(name) for name in (*network.get_identifiables().index, *network.get_aliases().alias, *exchanges)}
    missing = Counter(
        kind
        for document in documents
        for name in document.wired - kept
        if unquote_plus(name) not in kept  # the library decodes an id as it would an address
        and (kind := document.classes.get(name, "unknown equipment")) not in _PASSIVE
    )
    return [f"left out: {some(f'{count} of class {kind}' for kind, count in sorted(missing.items()))}"] * bool(missing)
