// Package textfile reads text as editors and spreadsheets save it, and makes
// untrusted text safe to print.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"

	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxSize keeps a wrong path, such as a device, from filling the memory.
const maxSize = 64 << 20

// ReadBytes returns a file's content, for Decode.
func ReadBytes(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return ReadAll(path, file)
}

// ReadAll is ReadBytes for what is already open, such as standard input.
func ReadAll(name string, input io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(input, maxSize+1))
	if err == nil && len(data) > maxSize {
		return nil, fmt.Errorf("%s is larger than %d MiB", name, maxSize>>20)
	}
	return data, err
}

// Decode returns a file's text as UTF-8 with "\n" line ends, plain spaces and
// no byte-order mark. Bytes of a legacy code page become U+FFFD: they do no
// harm in a comment or a title, and the caller refuses them in a value.
func Decode(data []byte) (string, error) {
	decoded, err := encodingOf(data).NewDecoder().Bytes(data)
	if err != nil {
		return "", err
	}
	if before, _, found := bytes.Cut(decoded, []byte{0}); found {
		return "", fmt.Errorf("not a text file (line %d has a zero byte); save it as plain text, in UTF-8 or UTF-16",
			1+strings.Count(lineEnds.Replace(string(before)), "\n"))
	}
	const dosEndOfFile = "\x1a"
	text := strings.TrimSuffix(string(decoded), dosEndOfFile)
	return strings.Map(plain, lineEnds.Replace(text)), nil
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// encodingOf goes by the byte-order mark. Without one, a first character in
// ASCII gives UTF-16 away by its zero byte.
func encodingOf(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), len(data) > 1 && data[0] != 0 && data[1] == 0:
		return utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)
	case starts("\xfe\xff"), len(data) > 1 && data[0] == 0 && data[1] != 0:
		return utf.UTF16(utf.BigEndian, utf.IgnoreBOM)
	}
	return utf.UTF8
}

// plain undoes the invisible characters that come with text pasted from a page.
func plain(r rune) rune {
	const byteOrderMark, zeroWidthSpace = '\ufeff', '\u200b'
	switch {
	case r == byteOrderMark, r == zeroWidthSpace:
		return -1
	case unicode.Is(unicode.Zs, r):
		return ' '
	}
	return r
}
