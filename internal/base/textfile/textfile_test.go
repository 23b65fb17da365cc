package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestDecodeGivesOneTextHoweverItWasSaved(t *testing.T) {
	const clean = "a = 1\n# Büro\n"
	encodings := map[string]encoding.Encoding{
		"UTF-8":                 unicode.UTF8,
		"UTF-8 with mark":       unicode.UTF8BOM,
		"UTF-16LE":              unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":              unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE without mark": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE without mark": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE":              utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE":              utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	}
	forms := []string{
		clean, "a = 1\r\n# Büro\r\n", "a = 1\r# Büro\r", "a = 1\r\r\n# Büro\r\r\n",
		"a\u00a0=\u2009\u200b1\n\ufeff# Büro\n\x1a",
	}
	for name, saved := range encodings {
		for _, form := range forms {
			data, err := saved.NewEncoder().Bytes([]byte(form))
			if err != nil {
				t.Fatal(err)
			}
			if got, err := Decode(data); got != clean || err != nil {
				t.Errorf("%q in %s: got %q, %v", form, name, got, err)
			}
		}
	}
}

func TestDecodeMarksLegacyBytesAndRefusesBinary(t *testing.T) {
	if got, err := Decode([]byte("B\xfcro")); got != "B\ufffdro" || err != nil {
		t.Errorf("Latin-1: got %q, %v", got, err)
	}
	if _, err := Decode([]byte("PK\x03\x04\x00\x00")); err == nil || !strings.Contains(err.Error(), "not a text file") {
		t.Errorf("a zip file: got %v", err)
	}
}

func TestReadBytesRefusesAHugeFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "huge")
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(path, maxSize+1); err != nil {
		t.Fatal(err)
	}
	if _, err := ReadBytes(path); err == nil || !strings.Contains(err.Error(), "larger than 64 MiB") {
		t.Errorf("got %v", err)
	}
}

func TestPrintable(t *testing.T) {
	for text, want := range map[string]string{
		`Büro "a" <b> \n`: `Büro "a" <b> \n`,
		"\x1b[2Jx":        `\x1b[2Jx`,
		"a\r\nb\tc":       `a\r\nb\tc`,
		"\u009b1m\u202e":  `\u009b1m\u202e`,
		"\x9b":            "\ufffd",
	} {
		if got := Printable(text); got != want {
			t.Errorf("Printable(%q) = %q, want %q", text, got, want)
		}
	}
	if got, want := PrintableLines("a\x07\nb"), "a\\a\nb"; got != want {
		t.Errorf("PrintableLines = %q, want %q", got, want)
	}
}
