package probe

import (
	"bytes"
	"context"
	"encoding/gob"
	"fmt"
	"io"
	"net/http"
)

// Client is the host:port of a probe.
type Client string

// httpClient keeps no connection, since the next run has another node at the same address.
var httpClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

func call[Answer any](ctx context.Context, c Client, path string, argument any) (answer Answer, err error) {
	var body bytes.Buffer
	if argument != nil {
		if err := gob.NewEncoder(&body).Encode(argument); err != nil {
			return answer, err
		}
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+string(c)+path, &body)
	if err != nil {
		return answer, err
	}
	response, err := httpClient.Do(request)
	if err != nil {
		return answer, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 1<<10))
		return answer, fmt.Errorf("the probe at %s: %s", c, bytes.TrimSpace(text))
	}
	err = gob.NewDecoder(response.Body).Decode(&answer)
	return answer, err
}

// Status returns the node's status.
func (c Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, "/status", nil)
}

// Begin ends the warm-up.
func (c Client) Begin(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, "/begin", nil)
}

// End ends the measured time.
func (c Client) End(ctx context.Context) (Status, error) { return call[Status](ctx, c, "/end", nil) }

// Record returns all that the app has committed.
func (c Client) Record(ctx context.Context) (*Record, error) {
	return call[*Record](ctx, c, "/record", nil)
}

// Connects reports whether the node has a connection from one port to another.
func (c Client) Connects(ctx context.Context, from, to int) (bool, error) {
	return call[bool](ctx, c, "/connects", ports{from, to})
}
