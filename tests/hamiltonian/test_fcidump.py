import gzip
import hashlib
import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto, scf
from pyscf.tools import fcidump, molden

import sannbf_hpc
from sannbf_hpc.campaign.inspection import inspection
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import System
from sannbf_hpc.settings.files import load_settings
from tests.systems import chain, ground_state

HEADER = "&FCI NORB=2,NELEC=2,MS2=0,\n ORBSYM=1,1,\n ISYM=1,\n&END\n"
BODY = (
    "0.5 1 1 1 1\n0.25 2 1 2 1\n0.375 2 2 1 1\n1.0 2 2 2 2\n-1.25 1 1 0 0\n0.125 2 1 0 0\n-0.5 2 2 0 0\n0.75 0 0 0 0\n"
)
CLEAN = HEADER + BODY


def read(folder, content, **keys):
    path = folder / "FCIDUMP"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_source(System(fcidump=str(path), **keys)).build()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.lower(),
        "A title, NORB=9\n! a comment\n" + CLEAN,
        "$ fci norb = 2 nelec = 2 orbsym=2*1 isym=0 $\n" + BODY,
        "&FCI NORB=2,NELEC=2 ! MS2=2 / &END\n TITLE='a / b &END', W=0.1,0.2,\n 0.3, UHF=.FALSE. IUHF=0 SYMLZ=0,0\n/\n"
        + BODY,
        "$FCI NORB=2, NELEC=2, ORBSYM=-1,1000 $END\n" + BODY,
        CLEAN.replace("0.5 1", "5.0D-01 1")
        .replace("0.25", ".25")
        .replace("1.0 2", "1 2")
        .replace("0.375", "+3.75-001"),
        HEADER + BODY.replace(" ", ", "),
        HEADER + BODY.replace(" ", "\t").replace("\n", "  \n\n"),
        HEADER + "".join(reversed(BODY.splitlines(keepends=True))).rstrip(),
        HEADER + "0.25 1 2 2 1\n0.375 1 1 2 2 ! again\n0.125 1 2 0 0\n-0.6 1 0 0 0\n" + BODY,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("-", "\u2212").replace(" ", "\u00a0"),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("! Löwdin\n" + CLEAN).encode("cp1252"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    ],
    ids=lambda content: hashlib.md5(repr(content).encode()).hexdigest()[:6],
)
def test_files_as_people_save_them_give_the_same_integrals(content, tmp_path):
    space = read(tmp_path, content)
    hamiltonian = space.hamiltonian
    assert (hamiltonian.core_energy, hamiltonian.sector.n_alpha, hamiltonian.sector.n_beta, space.warnings) == (
        0.75,
        1,
        1,
        (),
    )
    assert hamiltonian.one_body.tolist() == [[-1.25, 0.125], [0.125, -0.5]]
    assert hamiltonian.two_body.tolist() == [[0.5, 0, 0.375], [0, 0.25, 0], [0.375, 0, 1.0]]


@pytest.mark.parametrize(
    "content, cause",
    [
        (BODY, "line 1: no header"),
        ("", "no header"),
        (HEADER, "no integrals"),
        (CLEAN.replace("&END\n", ""), "line 4: the header is never closed"),
        (CLEAN.replace("NORB=2", "NORB=100000"), "line 1: NORB=100000 is outside"),
        (CLEAN.replace("NORB=2", "NORB=two"), "NORB must be one whole number"),
        (CLEAN.replace("NELEC=2,", ""), "no NELEC"),
        (CLEAN.replace("NELEC=2", "NELEC=5"), "5 electrons do not fit"),
        (CLEAN.replace("MS2=0", "MS2=1"), "even for 2 electrons"),
        (CLEAN.replace("ISYM=1", "UHF=.TRUE."), "line 3: UHF marks unrestricted"),
        (CLEAN.replace("ISYM=1", "TREL=T"), "relativistic"),
        (HEADER + "0.5 1 1 1 1\n0.0 0 0 0 0\n" * 3 + BODY, "lines 6 and 8: several .* unrestricted"),
        (CLEAN.replace("0.25 2", "(0.25, 0.1) 2"), "line 6: complex"),
        (CLEAN.replace("0.25 2", "0.25 0.1 2"), "line 6: complex"),
        (CLEAN.replace("0.25 2", "0,25 2"), "line 6: .*decimal commas"),
        (CLEAN.replace("0.25", "NaN"), "line 6: .*NaN"),
        (CLEAN.replace("0.25", "******"), "line 6: .*not a number"),
        (CLEAN.replace("2 1 2 1", "3 1 2 1"), "line 6: an index is above NORB"),
        (CLEAN.replace("2 1 2 1", "2 1 2 0"), "line 6: the indices"),
        (CLEAN + "\n0.3 1 2 2 1\n", "lines 6 and 14: .*8-fold"),
        (CLEAN[:-5], "line 12: .*cut short"),
        (CLEAN[:90].encode() + bytes(40), "line 7: binary"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "gzip"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_bad_files_are_refused_with_their_name_line_and_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=f"FCIDUMP.*{cause}"):
        read(tmp_path, content)


def test_no_cut_passes_in_silence(tmp_path):
    for length in range(len(CLEAN) - 1):
        try:
            assert "cut short" in read(tmp_path, CLEAN[:length]).warnings[0]
        except InputError:
            continue


def test_overrides_and_the_lowest_spin(tmp_path):
    assert read(tmp_path, CLEAN, electrons=3).hamiltonian.sector.spin == 1
    assert read(tmp_path, CLEAN, spin=2).hamiltonian.sector.spin == 2
    assert read(tmp_path, CLEAN.replace("NELEC=2,MS2=0", "NELEC=1")).hamiltonian.sector.spin == 1


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(CLEAN)),
            st.integers(0, 4),
            st.binary(max_size=3) | st.sampled_from([b"9e999", b"/", b"-", b"*", b"=", b"\n", b"99999999999", b"'"]),
        ),
        max_size=4,
    )
)
def test_damage_gives_integrals_or_a_clear_error_and_nothing_else(tmp_path_factory, edits):
    content = CLEAN.encode()
    for position, length, inserted in edits:
        content = content[:position] + inserted + content[position + length :]
    try:
        hamiltonian = read(tmp_path_factory.getbasetemp(), content).hamiltonian
    except InputError as error:
        assert "FCIDUMP" in str(error)
    else:
        assert np.isfinite(hamiltonian.first_determinant_energy()) and np.array_equal(
            hamiltonian.two_body, hamiltonian.two_body.T
        )


def test_what_pyscf_writes_is_read_back_and_can_be_frozen_or_localized(tmp_path):
    whole, path = chain(6, 1.5, orbitals="canonical"), str(tmp_path / "h6")
    fcidump.from_integrals(path, whole.one_body, whole.two_body, 6, 6, whole.core_energy)
    np.testing.assert_allclose(
        open_source(System(fcidump=path)).build().hamiltonian.two_body, whole.two_body, atol=1e-13
    )
    window = open_source(System(fcidump=path, frozen=1, active=4)).build().hamiltonian
    assert ground_state(window)[0] == pytest.approx(ground_state(chain(6, 1.5, frozen=1, active=4))[0], abs=1e-7)
    local = open_source(System(fcidump=path, orbitals="localized")).build().hamiltonian
    assert ground_state(local)[0] == pytest.approx(ground_state(whole)[0], abs=1e-9)
    np.testing.assert_allclose(local.coulomb, chain(6, 1.5).coulomb, atol=5e-3)  # atom by atom, in the chain's order


def test_real_files_are_read_to_their_values_or_refused(data):
    for entry in json.loads((data / "fcidump" / "expected.json").read_text()):
        given = load_settings(data / "fcidump" / entry["file"])
        if entry["expect"] == "refuse":
            with pytest.raises(InputError, match=re.match("no header|\\w+", entry["cause"])[0]):
                inspection(given)
        else:
            facts, names = (
                inspection(given),
                ("orbitals", "electrons", "spin", "core_energy", "first_determinant_energy"),
            )
            assert [facts[name] for name in names] == pytest.approx([entry[name] for name in names], abs=1e-9), entry[
                "file"
            ]
            assert facts["warnings"] == []


@pytest.mark.parametrize("piece", [1, 20, 45])
def test_a_file_read_in_pieces_keeps_its_integrals_and_line_numbers(tmp_path, monkeypatch, piece):
    whole = read(tmp_path, CLEAN).hamiltonian
    monkeypatch.setattr("sannbf_hpc.hamiltonian.fcidump._PIECE", piece)
    monkeypatch.setattr("sannbf_hpc.hamiltonian.fcidump._RECORDS_AT_ONCE", 1 + piece // 20)
    for content in (CLEAN, CLEAN + "\n" * 50, CLEAN.replace("1.0 2", "! a comment\n1.0 2")):
        found = read(tmp_path, content).hamiltonian
        np.testing.assert_array_equal(found.two_body, whole.two_body)
        np.testing.assert_array_equal(found.one_body, whole.one_body)
    for damage in ("0.125 2 x 0 0", "0.125 3 1 0 0"):
        with pytest.raises(InputError, match=r"(line |:)10\b"):
            read(tmp_path, CLEAN.replace("0.125 2 1 0 0", damage))
    with pytest.raises(InputError, match=r"lines 7 and 13: .*8-fold"):
        read(tmp_path, CLEAN + "0.3 1 1 2 2\n")


@pytest.mark.parametrize("form", [r"\1 0.00000E+00 \2", r"( \1, 0.0 ) \2", r"\1 -0.0 \2 ! a comment"])
def test_an_imaginary_part_is_read_if_it_is_zero_throughout(form, tmp_path):
    body = re.sub(r"(?m)^(\S+) (.*)$", form, BODY)
    assert read(tmp_path, HEADER + body).hamiltonian.fingerprint == read(tmp_path, CLEAN).hamiltonian.fingerprint
    with pytest.raises(InputError, match="line 13: complex"):
        read(tmp_path, HEADER + body + "0.25 0.1 1 2 2 1\n")


def lattice_lines(hopping):
    """With no core energy, as many programs write them."""
    size = len(hopping)
    lines = [f"&FCI NORB={size},NELEC={size} &END", *(f"4.0 {p} {p} {p} {p}" for p in range(1, size + 1))]
    return lines + [f"-1.0 {p + 1} {q + 1} 0 0" for p, q in zip(*np.nonzero(np.tril(hopping + hopping.T)), strict=True)]


@pytest.mark.parametrize("side", [np.eye(4, k=1), np.roll(np.eye(4), 1, axis=0)], ids=["open", "periodic"])
def test_a_whole_lattice_needs_no_core_energy_and_no_cut_of_it_passes_in_silence(side, tmp_path):
    lines = lattice_lines(np.kron(side, np.eye(4)) + np.kron(np.eye(4), side))
    assert read(tmp_path, "\n".join(lines)).warnings == ()
    for count in range(1, len(lines)):
        try:
            (told,) = read(tmp_path, "\n".join(lines[:count])).warnings
        except InputError as error:
            told = str(error)
        assert "cut short" in told


def test_a_site_that_a_cut_leaves_alone_is_refused_unless_the_file_is_closed(tmp_path):
    lines = lattice_lines(np.eye(6, k=1))[:-1]
    with pytest.raises(InputError, match="line 11: .* no hopping to orbital 6"):
        read(tmp_path, "\n".join(lines))
    assert read(tmp_path, "\n".join([*lines, "0.0 0 0 0 0"])).warnings == ()


@pytest.mark.parametrize("orbitals, cause", [(300, "NORB=300 is outside"), (2, "limit for an FCIDUMP with NORB=2")])
def test_a_packed_file_is_unpacked_only_as_far_as_its_header_allows(orbitals, cause, tmp_path):
    """Its end is damaged, which a reader that got there would say."""
    packed = gzip.compress((CLEAN.replace("NORB=2", f"NORB={orbitals}") + "0.5 1 1 1 1\n" * 10**6).encode())
    with pytest.raises(InputError, match=cause):
        read(tmp_path, packed[:-20])


def test_a_file_of_another_kind_is_named(tmp_path):
    field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 1", verbose=0)).run(chkfile=str(tmp_path / "chk"))
    molden.from_scf(field, str(tmp_path / "orbitals"))
    (tmp_path / "geometry").write_text("2\n\nH 0 0 0\nH 0 0 1\n")
    for name, kind in (("chk", "PySCF checkpoint"), ("orbitals", "Molden file"), ("geometry", "a geometry")):
        with pytest.raises(InputError, match=f"{name}: is no.*{kind}"):
            inspection(load_settings(tmp_path / name))


def test_openmolcas_counts_isym_from_zero_and_gets_no_false_note(data, tmp_path):
    result = sannbf_hpc.run(data / "reported" / "isym_from_zero.fcidump", tmp_path, {"optimizer.steps": 40}).result
    assert result["irrep"] == 2 and not any("ISYM" in note for note in result["notes"])
