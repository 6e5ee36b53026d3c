"""Writes rows of (reader, modality, case, truth, rating) in each layout."""

import csv

import openpyxl


def long(rows):
    return [["ReaderID", "Treatment", "Case ID", "Truth", "Score (1-5)"], *rows]


def truths(rows):
    return {case: truth for _, _, case, truth, _ in rows}


def truth_rows(rows):
    ratings = [[reader, case, modality, x] for reader, modality, case, _, x in rows]
    return [[-1, case, "truth", truth] for case, truth in truths(rows).items()] + ratings


def imrmc(rows):
    return [["A study, made up"], ["NR: 3"], [], ["BEGIN DATA:"], *truth_rows(rows)]


def imrmc_from_r(rows):
    return [["readerID", "caseID", "modalityID", "score"], *truth_rows(rows)]


def wide(rows):
    cells = {row[:3]: row[4] for row in rows}
    readers = sorted({row[0] for row in rows})
    return [["modality", "case", "truth", "age", *readers]] + [
        [m, case, truth, 60, *(cells.get((r, m, case), "") for r in readers)]
        for m in ("CT", "MR")
        for case, truth in truths(rows).items()
    ]


def widest(rows):
    cells, pairs = {row[:3]: row[4] for row in rows}, list(dict.fromkeys(r[:2] for r in rows))
    return [["case", "truth", *map("_".join, pairs)]] + [
        [case, truth, *(cells.get((*pair, case), "NA") for pair in pairs)]
        for case, truth in truths(rows).items()
    ]


def jafroc(rows):
    names = ["ReaderID", "ModalityID", "CaseID"]
    return {
        "TP": [[*names, "LesionID", "TP_Rating"], *([*r[:3], 1, r[4]] for r in rows if r[3])],
        "NL": [[*names, "NL_Rating"], *([*r[:3], r[4]] for r in rows if not r[3])],
        "Truth": [["CaseID", "LesionID", "Weight"], *([c, t, t] for c, t in truths(rows).items())],
    }


def save(path, content, delimiter=",", encoding="utf-8"):
    if delimiter == "xlsx" or isinstance(content, dict):
        book = openpyxl.Workbook()
        for name, rows in (content if isinstance(content, dict) else {"data": content}).items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(path)
        return path
    if delimiter == ";":
        content = [[str(cell).replace(".", ",") for cell in row] for row in content]
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(content)
    return path
