import zipfile

import pytest

from experiments import datasets

RATINGS = "2\t3\t5\t881250949\n1\t1\t4\t891717742\n"


def write(folder, content):
    (folder / "ml-100k").mkdir()
    (folder / "ml-100k" / "u.data").write_bytes(content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_users_are_rows_and_films_are_columns(folder, encoding):
    write(folder, RATINGS.replace("\n", "\r\n\r\n").encode(encoding))
    assert datasets.movielens().toarray().tolist() == [[4, 0, 0], [0, 0, 5]]


def test_numbers_may_be_quoted_or_written_as_floats(folder):
    write(folder, b'"2"\t1.0\t5e0\t8.8e8\n')
    assert datasets.movielens().toarray().tolist() == [[0], [5]]


def test_the_published_archive_needs_no_unpacking(folder, refusal):
    path = folder / "ml-100k.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("ml-100k/u.data", RATINGS)
    assert datasets.movielens().toarray().tolist() == [[4, 0, 0], [0, 0, 5]]
    path.write_bytes(path.read_bytes()[:-30])
    assert "cut short" in refusal(datasets.movielens)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the file is empty"),
        ("userId,movieId,rating,timestamp\n", "line 1: expected a user"),
        (RATINGS + "3\t1", "line 3: expected a user"),
        (RATINGS + "0\t1\t3\t1", "line 3: expected a user"),
        (RATINGS + "3\t1\tnan\t1", "line 3: expected a user"),
        (RATINGS + "#N/A\t1\t3\t1", "line 3: expected a user"),
        (RATINGS + "1.5\t1\t3\t1", "line 3: expected a user"),
        (RATINGS * 2, "line 3: user 2 has already rated film 3"),
    ],
)
def test_bad_ratings_are_refused(folder, refusal, content, cause):
    write(folder, content.encode())
    assert f"u.data: {cause}" in refusal(datasets.movielens)


def test_the_real_ratings_have_the_published_size_and_mean(dataset):
    ratings = dataset("movielens")
    assert (ratings.shape, ratings.nnz) == ((943, 1682), 100_000)
    assert ratings.data.mean() == pytest.approx(3.52986)
