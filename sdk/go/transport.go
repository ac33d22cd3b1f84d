package shardset

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"
	"time"
	"unicode/utf8"
)

const (
	maxResponseBytes = 64 << 20
	// Above the sidecar's own waits, whose errors say more.
	requestTimeout = 30 * time.Second
)

// Each kind of request has its own connections, so that none waits behind a slower kind.
type pool int

const (
	callPool       pool = iota // routed calls and their state, which may wait for each other and so cannot queue
	backgroundPool             // state and holds, which thousands of shards may ask for at once
	renewalPool                // renewals and ends of holds
	controlPool                // the events, their acknowledgements and signs of life
	poolCount
)

func newPools() (pools [poolCount]*http.Transport) {
	for kind, most := range [poolCount]int{backgroundPool: 64, renewalPool: 16} {
		// It has no Proxy, whatever the environment says. With no http.Client, no redirect is followed.
		pools[kind] = &http.Transport{
			DialContext:         (&net.Dialer{Timeout: requestTimeout}).DialContext,
			MaxConnsPerHost:     most,
			MaxIdleConnsPerHost: 128,
			IdleConnTimeout:     30 * time.Second,
			DisableCompression:  true,
		}
	}
	return pools
}

// An exchange is one request to the sidecar.
type exchange struct {
	pool           pool
	method, target string
	header         http.Header
	body           []byte
	harmless       bool // nobody needs to know whether it arrived
}

// open sends the request exactly once. With an error of the sidecar's, it also returns the response, closed.
func (c *Client) open(ctx context.Context, x exchange) (*http.Response, error) {
	if c.life.Err() != nil {
		return nil, &Error{Code: ErrUnavailable, Class: ErrPermanent, Detail: "the request was not sent", Err: ErrClosed}
	}
	if ctx.Err() != nil {
		return nil, broken(ctx, ctx.Err(), false)
	}
	ctx, cancel := c.whileOpen(ctx)
	var connected atomic.Bool
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }}
	request := &http.Request{
		Method: x.method,
		// Opaque goes out as it is. A Path might be encoded anew, which would turn a key's %2F into a slash.
		URL:    &url.URL{Scheme: "http", Host: c.host, Opaque: x.target},
		Header: x.header,
		// A Body with no GetBody, even an empty one, keeps net/http from repeating the request unasked.
		Body:             io.NopCloser(bytes.NewReader(x.body)),
		ContentLength:    int64(len(x.body)),
		TransferEncoding: []string{"identity"},
	}
	transport := c.custom
	if transport == nil {
		transport = c.pools[x.pool]
	}
	response, err := transport.RoundTrip(request.WithContext(httptrace.WithClientTrace(ctx, trace)))
	if err != nil {
		defer cancel()
		var failed *net.OpError
		undialed := errors.As(err, &failed) && failed.Op == "dial"
		sent := connected.Load() || (c.custom != nil && !undialed)
		if !sent && !undialed && ctx.Err() == nil {
			return nil, &Error{Code: ErrBadRequest, Class: ErrPermanent, Detail: "the request cannot be sent", Err: err}
		}
		return nil, broken(ctx, err, sent && !x.harmless)
	}
	response.Body = closer{response.Body, cancel}
	code := response.Header.Get("Shardset-Error")
	if code == "" {
		return response, nil
	}
	defer response.Body.Close()
	problem := &Error{Code: Code(code), Class: ErrPermanent, Detail: response.Status}
	problem.RequestID = response.Header.Get("Shardset-Request-Id")
	// The header has said what matters, so a body that is missing or cut costs only the detail.
	if json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(problem) != nil && undelivered(problem) {
		problem.Class = ErrRetryable
	}
	return response, problem
}

// fetch is open for a response that is read whole.
func (c *Client) fetch(ctx context.Context, x exchange) (*Response, error) {
	response, err := c.open(ctx, x)
	if response == nil {
		return nil, err
	}
	whole := &Response{StatusCode: response.StatusCode, Header: response.Header}
	if err != nil {
		return whole, err
	}
	defer response.Body.Close()
	if whole.Body, err = io.ReadAll(io.LimitReader(response.Body, maxResponseBytes+1)); err != nil {
		return nil, broken(ctx, err, !x.harmless)
	}
	if len(whole.Body) > maxResponseBytes {
		return nil, &Error{Code: ErrAnswerNotKept, Class: ErrPermanent, Detail: "the response is over 64 MiB, so it needs Stream"}
	}
	return whole, nil
}

// api is fetch for the sidecar's own routes.
func (c *Client) api(ctx context.Context, x exchange) (*Response, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	response, err := c.fetch(ctx, x)
	if err == nil && !response.OK() {
		return nil, fmt.Errorf("shardset: %s answered %d, and seems to be no sidecar", c.host, response.StatusCode)
	}
	return response, err
}

// ask makes a request that does no harm if its answer is lost. Either of in and out may be nil.
func (c *Client) ask(ctx context.Context, pool pool, method, target string, in, out any) (err error) {
	x := exchange{pool: pool, method: method, target: target, header: http.Header{}, harmless: true}
	if in != nil {
		if x.body, err = encode(in); err != nil {
			return err
		}
	}
	response, err := c.api(ctx, x)
	if err != nil || out == nil {
		return err
	}
	return response.Decode(out)
}

// whileOpen returns a context that also ends at Close.
func (c *Client) whileOpen(parent context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	stop := context.AfterFunc(c.life, func() { cancel(ErrClosed) })
	return ctx, func() { stop(); cancel(nil) }
}

func broken(ctx context.Context, err error, mayHaveActed bool) error {
	if ctx.Err() != nil {
		// Callers look for either.
		if err = ctx.Err(); context.Cause(ctx) != err {
			err = fmt.Errorf("%w: %w", err, context.Cause(ctx))
		}
	}
	if mayHaveActed {
		return &Error{Code: ErrOutcomeUnknown, Class: ErrPermanent, Detail: "the request was sent, and its answer did not arrive", Err: err}
	}
	return &Error{Code: ErrUnavailable, Class: ErrRetryable, Detail: "no answer from the sidecar", Err: err}
}

// A closer is a body that ends its request's context when it is closed.
type closer struct {
	io.ReadCloser
	cancel context.CancelFunc
}

func (c closer) Close() error {
	defer c.cancel()
	return c.ReadCloser.Close()
}

// encode leaves <, > and & alone, since their escapes would count against the limits on size.
func encode(value any) ([]byte, error) {
	var buffer bytes.Buffer
	encoder := json.NewEncoder(&buffer)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return nil, &Error{Code: ErrBadRequest, Class: ErrPermanent, Detail: "the value cannot be written as JSON", Err: err}
	}
	return bytes.TrimSuffix(buffer.Bytes(), []byte("\n")), nil
}

// checkKey refuses what a URL or JSON would turn into another key.
func checkKey(key string) error {
	if key == "" || !utf8.ValidString(key) {
		return badRequest("a key must be UTF-8, and not empty")
	}
	return nil
}

// pause waits longer for each failure, up to most. It reports whether ctx is still live.
func pause(ctx context.Context, failures int, most time.Duration) bool {
	window := min(most, 50*time.Millisecond<<min(cmp.Or(failures, 1)-1, 20))
	return sleep(ctx, window/2+rand.N(window/2))
}

func sleep(ctx context.Context, duration time.Duration) bool {
	select {
	case <-time.After(duration):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func milliseconds(count float64) time.Duration {
	return time.Duration(count * float64(time.Millisecond))
}
