"""Synthetic extracts in the shapes of OPTN STAR and SRTR kidney files."""

import numpy as np
import pandas as pd


def optn(rows=900):
    random = np.random.default_rng(0)

    def pick(*values):
        return random.choice(values, rows)

    return pd.DataFrame(
        {
            "PT_CODE": np.arange(rows) + 10_000,
            "ORGAN": pick("KI", "KI", "KI", "PA", ""),
            "CTR_CODE": pick("00124", "124", "20956", "Unknown"),
            "TX_DATE": pick("01/02/2010", "12/30/2011"),
            "COMMENT": pick('"5 ft', "Zoë", "."),
            "GTIME_KI": random.integers(0, 5000, rows),
            "GSTATUS_KI": pick(0, 1),
            "AGE": random.integers(18, 80, rows),
            "AGE_DON": random.integers(5, 70, rows),
            "DON_TY": pick("C", "L"),
            "COLD_ISCH_KI": pick("3.5", "20", "20.1", "."),
            "HLAMIS": random.integers(0, 7, rows),
            "DIAB": pick(1, 3, 998),
            "ETHCAT": pick(1, 2, 998),
            "ABO": pick("A", "A1", "O", "B"),
            "KDPI": [f"{value}%" for value in random.integers(0, 101, rows)],
        }
    )


def write_optn(frame, folder):
    lines = ("\t".join(map(str, row)) for row in frame.itertuples(index=False))
    (folder / "KIDPAN_DATA.DAT").write_text("\r\n".join(lines) + "\r\n", "latin-1")
    head = "".join(
        f"<th>{n}</th>" for n in ("Obs", "LABEL", "FORMAT", "LENGTH", "TYPE", "START", "END")
    )
    body = "".join(
        f"<tr><th>{place + 1}</th><td> {name} </td>{'<td>&nbsp;</td>' * 5}</tr>"
        for place, name in enumerate(frame)
    )
    (folder / "KIDPAN_DATA.htm").write_text(
        f"<table><tr><td>Title</table><table><tr>{head}</tr>{body}</table>"
    )
    return folder / "KIDPAN_DATA.DAT"


def srtr(rows=400):
    """fixtures/tx_ki.sas7bdat is this frame, written by write_sas of the R package haven."""
    index = np.arange(rows)
    start = pd.Timestamp("2001-01-01") + pd.to_timedelta(index * 7, "D")

    def after(step, every):
        return (start + pd.to_timedelta(index * step % 4501, "D")).where(index % every == 0)

    return pd.DataFrame(
        {
            "REC_CTR_CD": np.array(["MIUM", "NYCP", "MIUM", "ZZZZ", "NYCP"])[index % 5],
            "REC_CTR_TY": np.array(["TX1", "VA"])[index % 11 // 7],
            "REC_TX_DT": start,
            "TFL_GRAFT_DT": after(131, 3),
            "PERS_RETX": after(257, 10),
            "PERS_OPTN_DEATH_DT": after(389, 4),
            "TFL_DEATH_DT": after(389, 8),
            "TFL_ENDTXFU": start + pd.to_timedelta(2000 + index * 53 % 3000, "D"),
            "REC_AGE_AT_TX": 20.0 + index * 17 % 53,
            "DON_AGE": 10.0 + index * 29 % 59,
            "DON_TY": np.array(["C", "L"])[index % 13 // 8],
            "CAN_GENDER": np.array(["F", "M"])[index % 7 // 3 % 2],
            "REC_COLD_ISCH_TM": np.where(index % 17 < 3, np.nan, index * 5 % 37),
        }
    )
