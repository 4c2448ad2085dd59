package report

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"html/template"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/eavid/eavid/networks/internal/bench"
)

// PageFile is the name of the HTML page.
const PageFile = "report.html"

//go:embed page.html
var pageText string

// WriteJSON writes the results as one array.
func WriteJSON(w io.Writer, results []bench.Result) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(results)
}

// ReadJSON reads a file that WriteJSON has written.
func ReadJSON(path string) ([]bench.Result, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var results []bench.Result
	err = json.Unmarshal(text, &results)
	if err == nil && (len(results) == 0 || slices.ContainsFunc(results, func(r bench.Result) bool { return r.System == "" })) {
		err = errors.New("it names no system")
	}
	if err != nil {
		return nil, fmt.Errorf(`%s is not the output of "eavid bench --json": %w`, path, err)
	}
	return results, nil
}

// WriteDir writes the JSON, the page and each of its plots into a folder that exists.
func WriteDir(dir string, results []bench.Result) error {
	page, err := template.New("").Parse(pageText)
	if err != nil {
		return err
	}
	data := struct {
		Machines []string
		Plots    []template.HTML
		Tables   []table
	}{Tables: tables(results)}
	data.Machines, _ = group(results, func(r bench.Result) string { return r.Machine })
	write := func(name string, content []byte) error { return os.WriteFile(filepath.Join(dir, name), content, 0o644) }

	var text bytes.Buffer
	if err := errors.Join(WriteJSON(&text, results), write("results.json", text.Bytes())); err != nil {
		return err
	}
	for _, c := range charts(results) {
		svg, err := c.svg()
		if err == nil {
			err = write(c.name+".svg", svg)
		}
		if err != nil {
			return err
		}
		data.Plots = append(data.Plots, template.HTML(svg)) //nolint:gosec // Its text is escaped.
	}
	text.Reset()
	if err := page.Execute(&text, data); err != nil {
		return err
	}
	return write(PageFile, text.Bytes())
}
